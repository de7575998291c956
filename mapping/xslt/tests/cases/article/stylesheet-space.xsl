<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
  <xsl:template match="/">
    <out>
      <a> <xsl:value-of select="1"/> <xsl:value-of select="2"/> </a>
      <b xml:space="preserve"> <xsl:value-of select="1"/> <c xml:space="default"> </c> </b>
      <d><xsl:text> </xsl:text> x <!-- gone --> y </d>
    </out>
  </xsl:template>
</xsl:stylesheet>
