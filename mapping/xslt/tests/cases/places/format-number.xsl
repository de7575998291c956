<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
  <xsl:template match="/">
    <xsl:for-each select="/*">
      <values>
        <v><xsl:value-of select="format-number(place[2]/visits, '#,##0')"/></v>
        <v><xsl:value-of select="format-number(1234.5, '#,##0.00')"/></v>
        <v><xsl:value-of select="format-number(0.256, '0.0%')"/></v>
        <v><xsl:value-of select="format-number(0.0125, '#‰')"/></v>
        <v><xsl:value-of select="format-number(7, '000')"/></v>
        <v><xsl:value-of select="format-number(-7.125, '0.00')"/></v>
        <v><xsl:value-of select="format-number(-7, '0.0;(0.0)')"/></v>
        <v><xsl:value-of select="format-number(2.5, '0')"/></v>
        <v><xsl:value-of select="format-number(0, '#')"/></v>
        <v><xsl:value-of select="format-number(0.5, '#.##')"/></v>
        <v><xsl:value-of select="format-number(1, '#.##')"/></v>
        <v><xsl:value-of select="format-number(0, '#.##')"/></v>
        <v><xsl:value-of select="format-number(0.5, '#.00')"/></v>
        <v><xsl:value-of select="format-number(0.5, '.#')"/></v>
        <v><xsl:value-of select="format-number(1, '.#')"/></v>
        <v><xsl:value-of select="format-number(3, '0.')"/></v>
        <v><xsl:value-of select="format-number(1.005, '0.00')"/></v>
        <v><xsl:value-of select="format-number(0.999, '0.##')"/></v>
        <v><xsl:value-of select="format-number(-0.001, '0.0')"/></v>
        <v><xsl:value-of select="format-number(12, '$#0.00 each')"/></v>
        <v><xsl:value-of select="format-number(123456789, '#,####')"/></v>
        <v><xsl:value-of select="format-number(5, '0,000')"/></v>
        <v><xsl:value-of select="format-number(place[4]/rating, '0')"/></v>
        <v><xsl:value-of select="format-number(1 div 0, '0')"/></v>
        <v><xsl:value-of select="format-number(-1 div 0, '0')"/></v>
        <v><xsl:value-of select="format-number(59.123456789, '0.000000')"/></v>
      </values>
    </xsl:for-each>
  </xsl:template>
</xsl:stylesheet>
