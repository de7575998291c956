<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
  <xsl:template match="/">
    <table>
      <xsl:for-each select="places/place[position() mod 2 = 1]">
        <tr><xsl:for-each select=". | following-sibling::place[1]"><td><xsl:value-of select="name"/></td></xsl:for-each></tr>
      </xsl:for-each>
    </table>
  </xsl:template>
</xsl:stylesheet>
